<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="place[position() mod 2 = 0]"><even id="{@id}"/></xsl:template>
  <xsl:template match="place[1]"><first><xsl:apply-templates/></first></xsl:template>
  <xsl:template match="place[@kind = 'cafe'][2]"><second-cafe id="{@id}"/></xsl:template>
  <xsl:template match="tag[last()]"><last-tag><xsl:value-of select="."/></last-tag></xsl:template>
  <xsl:template match="/places//route[2]"><second-route km="{@km}"/></xsl:template>
  <xsl:template match="text()"/>
</xsl:stylesheet>
