<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:variable name="oslo" select="//place[@city = 'Oslo']"/>
    <xsl:variable name="art" select="//place[tag = 'art']"/>
    <both><xsl:copy-of select="$oslo[count(. | $art) = count($art)]/name"/></both>
    <only><xsl:copy-of select="$oslo[count(. | $art) != count($art)]/name"/></only>
    <either><xsl:copy-of select="($art | $oslo)/name"/></either>
  </xsl:template>
</xsl:stylesheet>
