<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/"><out><xsl:apply-templates select="//place | //routes | //route | //place[1]/*"/></out></xsl:template>
  <xsl:template match="place[@closed]" priority="2"><closed/></xsl:template>
  <xsl:template match="place[@city = 'Oslo']"><oslo/></xsl:template>
  <xsl:template match="place"><place/></xsl:template>
  <xsl:template match="route" priority="-1"><never/></xsl:template>
  <xsl:template match="place/name | tag"><either/></xsl:template>
  <xsl:template match="name"><never/></xsl:template>
  <xsl:template match="tag"><last-wins/></xsl:template>
  <xsl:template match="*"><any/></xsl:template>
</xsl:stylesheet>
