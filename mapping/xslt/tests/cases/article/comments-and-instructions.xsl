<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/"><out><xsl:apply-templates select="//comment() | //processing-instruction()"/></out></xsl:template>
  <xsl:template match="comment()"><xsl:comment>was:<xsl:value-of select="."/></xsl:comment><xsl:copy/></xsl:template>
  <xsl:template match="processing-instruction('page')"><xsl:copy/></xsl:template>
  <xsl:template match="processing-instruction()">
    <xsl:processing-instruction name="old-{name()}"><xsl:value-of select="."/></xsl:processing-instruction>
  </xsl:template>
</xsl:stylesheet>
